"""Names for the columns of a feature vector."""

from typing import NamedTuple


class Column(NamedTuple):
    """One feature.

    Attributes:
        group: What ``model.features`` calls it.
        name: Its name within the group.
        sector: The position of the horizon whose air it describes, or -1.
    """

    group: str
    name: str
    sector: int = -1
