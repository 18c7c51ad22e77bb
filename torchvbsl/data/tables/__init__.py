"""Tables as people save them: from a file to rows of text, to a header and a body, to numbers."""
