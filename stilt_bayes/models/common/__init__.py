"""What a model must offer, and the pieces that several models share."""
