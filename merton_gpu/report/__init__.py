"""The risk of a book by asset, and the files that show it."""
