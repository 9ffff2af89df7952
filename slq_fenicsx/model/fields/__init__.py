"""One interface to every kind of data that users give: numbers, formulas, callables and UFL."""
