# None beside TensorBoard.
{}
