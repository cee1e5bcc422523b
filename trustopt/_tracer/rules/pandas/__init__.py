"""Series and frames of pandas that have traced columns. Only the user's code ever imports pandas."""
