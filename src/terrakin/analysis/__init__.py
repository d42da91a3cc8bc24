"""The verbs that take a study to a result, and the stored form of both."""
