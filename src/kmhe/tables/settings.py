"""The size limits and the thresholds of the rules by which tables are read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSettings:
    """Every value here was chosen; none is derived. A share is a fraction between 0 and 1."""

    # Larger input is refused. docs/reference/tables.md lists these limits.
    max_file_bytes: int = 2**33  # packed or unpacked
    max_workbook_bytes: int = 2**31  # unpacked
    max_line_characters: int = 2**20
    max_columns: int = 5_000
    max_cells: int = 200_000_000  # of a table that is held in memory as a whole
    max_cell_characters: int = 500  # a longer cell is cut short, since no number, time or name is so long
    max_packing_ratio: float = 250.0  # of the unpacked size to the packed one; tables of readings stay far below it
    freely_unpacked_bytes: int = 2**26  # up to this size any ratio will do
    freely_read_text_bytes: int = 2**24  # up to this size, a Parquet column of long cells is read
    max_worksheet_rows: int = 2**20  # Excel's own limit
    max_empty_lines: int = 2**21  # twice the empty rows that a spreadsheet can export
    max_remark_lines: int = 2**16  # likewise for comments, remarks and repeated headers
    max_filler_share: float = 0.9  # of all lines: up to this share, there may be any number of either kind
    chunk_cells: int = 400_000  # read or written at once: more is faster and takes more memory

    # How much of a file or column a guess looks at. More is safer and slower.
    encoding_sample_bytes: int = 2**18
    head_rows: int = 120  # searched for the separator and the header
    separator_sample_characters: int = 2_000  # of each of those rows
    worksheet_sample_rows: int = 60  # searched for numbers, to choose a worksheet
    chunk_sample_cells: int = 5_000  # spread over a chunk, to find its decimal mark
    column_sample_cells: int = 2_000  # to find the decimal mark of one column of text
    type_sample_rows: int = 200  # to tell whether a column holds numbers, times or words
    time_sample_cells: int = 20  # the filled cells among those that are matched against the forms of a time
    ranking_sample_rows: int = 2_000  # parsed to compare several time columns
    label_sample_rows: int = 5_000  # to tell whether a column holds only a few different labels

    # Encoding and separator.
    utf16_zero_share: float = 0.25  # of all bytes: more zeros at the even places, or at the odd ones, mean UTF-16
    utf16_zero_ratio: float = 4.0  # provided that the other places stay this many times below that share
    binary_control_share: float = 0.01  # of all bytes: more control characters mean that the file is not text
    separator_row_score: float = 1e-3  # characters for each row that a separator splits; decides if none is a number
    space_separator_weight: float = 0.6  # factor on the score of spaces, which also occur inside dates and remarks

    # The score of a candidate for the header row. Each distinct name counts 1, and these count against it.
    header_excess_penalty: float = 2.0  # for each cell by which the row is too wide for the data
    surplus_name_cells: float = 0.5  # added to that excess for each name more than the data has columns
    surplus_tiebreak_cells: float = 0.05  # added once, so that a row with surplus names loses to one that fits
    header_value_penalty: float = 0.5  # for each number or time
    header_unit_penalty: float = 0.25  # for each name that is also a unit, as V and rpm are
    header_setting_penalty: float = 0.6  # if the row starts like 'Serial number: 12'
    header_distance_penalty: float = 1.0  # if a setting lies between the row and a later candidate
    header_gap_penalty: float = 0.1  # if an empty line does
    header_comment_penalty: float = 0.75  # if the row is a comment

    # Damaged rows.
    damaged_share: float = 0.2  # of the rows: with so many the file is taken to be misread, and refused
    damaged_rows_in_service: int = 5  # a growing file needs at least so many for that
    damaged_rows_to_stop: int = 1_000  # from this many on, the share is checked without waiting for the file's end
    full_rows_before_cut: int = 20  # a short row after so many full ones is damaged; an earlier one is padded
    decimal_mark_votes: int = 3  # so many cells must contradict a decimal mark that is in use, to refuse the file

    # A row of units.
    unit_row_share: float = 1 / 3  # of its filled cells over columns of numbers: so many must be known units
    unit_row_above_share: float = 0.6  # the same above the header, where names of groups are likelier

    # Time columns.
    even_step_tolerance: float = 0.05  # share of the median step by which an even step may differ from it
    even_step_share: float = 0.7  # of the steps: if more are even, a column of numbers may be a time
    advancing_row_share: float = 0.9  # of the rows: a time must advance in more
    near_constant_ratio: float = 5.0  # a column with this many times fewer distinct times hardly changes
    min_misread_cells: int = 5  # malformed cells that it takes to refuse a column; fewer are set aside
    max_unzoned_share: float = 0.1  # of times that lack the zone which the others name; with more they are refused
    max_slipped_times: int = 30  # numbers that may lie outside the range by which they are taken for dates
    month_jump_days: int = 27  # between two days with rows; in a wrong order of day and month, every midnight is one
    date_order_ratio: float = 2.0  # dates are refused unless the next best order spans this many times as long

    # Columns of values, tags and labels.
    numeric_share: float = 0.3  # of the filled cells: if more are numbers, the column may hold values
    max_status_words: int = 20  # distinct cells; a column with more is not one of words such as Good and Bad
    max_quality_marks: int = 30  # distinct cells; a column with more is a signal, even if it is named Quality
    max_quality_codes: int = 50  # the most frequent numeric codes of a column whose counts are kept
    max_labels: int = 50  # distinct cells; a column with more does not sort rows into kinds, as units or sites do
    distinguishing_share: float = 0.8  # of pairs of rows: a column that differs in more tells the rows apart

    # Messages.
    max_listed_names: int = 12  # a longer list is cut short
    max_listed_columns: int = 30  # the same for a table's columns, after a name that is not among them
    max_listed_tables: int = 5  # the same for tables
    max_listed_choices: int = 6  # the same for the values that --where could choose
    max_remembered_labels: int = 200  # unwanted tags or cells of a chunk that are kept to be listed
    max_quoted_characters: int = 60  # of one name or cell
    suggestion_similarity: float = 0.8  # difflib's ratio from which a name is offered with "Did you mean"


SETTINGS = TableSettings()
