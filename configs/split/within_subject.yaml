# K-fold inside each person, with models of their own.
# split.per=session does so inside each session, and split.by=run tests runs.
split:
  kind: within_subject
