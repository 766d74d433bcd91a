"""The checks behind ``sun_check``: of a record's ``scale``, its ``clock``, and a ``camera``'s."""
