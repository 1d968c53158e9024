"""Reads CSV and TSV as people save them. Here alone, a cell is a spreadsheet's."""
