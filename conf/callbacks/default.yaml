# None.
{}
