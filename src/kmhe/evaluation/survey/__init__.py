"""The parts of `kmhe inspect TABLE`: the table's shape, its times, and what is odd in a column. All are kmhe's own."""
