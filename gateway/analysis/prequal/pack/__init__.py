"""The application as a whole: what TR 2.3 and 5 ask for beside the tests."""
