"""Problems with known answers, ready to run."""
