"""Small programs as data, which code that is compiled once works through."""
