"""Files to DataFrames and back: spellings, headers, times and export shapes."""
