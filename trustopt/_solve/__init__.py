"""From a problem to an `Outcome`: checks the input, makes the loop's parts, and runs the loop."""
