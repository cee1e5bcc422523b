"""The traced numbers and arrays that the user's function gets while it is recorded."""
