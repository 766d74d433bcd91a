"""What ``import solarnets`` offers. The package loads each of these modules when one of its names is first used."""
