"""Reading tables as people save them: first rows of text, then a header and a body, then numbers."""
