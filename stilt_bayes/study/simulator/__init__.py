"""The simulator of a study: a program or a function, and how it is known again."""
