"""From a file's bytes to DataFrames, a chunk at a time. `kmhe.tables.reading` is the way in.

containers, formats     a path           → files, unpacked; other formats are refused
text_files, workbooks   a file           → rows of text cells
row_kinds, headers      the first rows   → the column names, and the line where the data starts
unit_rows               a row            → its units
rows                    all rows         → the data rows, without remarks and totals
sections, damage        a data row       → its cells under the first header; none if it is damaged
chunks, columns         the data rows    → DataFrames, with decimal_marks and cell_units for their numbers
parquet                 a Parquet file   → DataFrames
"""
