"""Reading CSV, TSV, Excel, SPSS and Stata files as people save them."""

from irtglmm.tables.files.reader import read_table

__all__ = ["read_table"]
