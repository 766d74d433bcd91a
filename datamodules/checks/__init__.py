"""The checks of ``sun_check``: a record's ``scale``, its ``clock``, what is ``stated`` of it, and a ``camera``'s."""
