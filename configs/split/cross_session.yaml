# A fold per subject: test on their last session, or on split.test_sessions.
split:
  kind: cross_session
