"""Compiled products of a large array or sparse matrix with a few vectors, offered through hooks."""
