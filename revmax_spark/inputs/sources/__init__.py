"""Opening files, folders, Excel workbooks and DataFrames as `Table` objects."""
