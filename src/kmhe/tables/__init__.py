"""From users' files to DataFrames with times, and back. docs/reference/tables.md says what is accepted.

A *tag* is a historian's name for a signal. A *wide* table has a column for each tag, and a *long* one has rows of time,
tag and value. A *chunk* is a frame with some of a table's rows. A *clock* is the column or columns that give each
row's time. A *sheet* holds signals that share a clock, and is what the rest of kmhe works on.

    files to frames     frames, reading, parsing/; spelling and numeric for cells; locations for messages
    finding the clock   clock_rules, time_columns, time_candidates, time_ranking, own_times
    reading the times   time_reading, time_text, time_parts, stamps, zones
    frames to sheets    table_reader, sheets, request, shape_detection, long_tables, long_reading, row_filter
    beside the values   quality, units, limits
    frames to files     writing, encoders
    for all of these    names, options (what the user says), settings (limits and thresholds)
"""
