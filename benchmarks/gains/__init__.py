"""Who gains: the saving of a whole run, by the model's size and the number of rounds."""
