# Telling groups of subjects apart by eigenvalues.
# Linear eigenvalue statistics: by classifier, by test function, and by block
# length.
title: Linear eigenvalue statistics
about: >-
  The published accuracies are for healthy controls against first-episode schizophrenia, on 64 channels at 1000 Hz.
  Here a subject is never on both sides of a split.
private: It needs a cohort, with one label and at least 5,000 samples for each subject.
settings: [data.unit=subject, data.window=2, "data.band=[0.1,50]", split=holdout, split.repeats=20]
metric: accuracy
parts:
  statistics:
    title: Classifiers on the seven statistics (its Table IV)
    models:
      svm: [model=statistics_svm, model.classifier=rbf_svm]
      knn: [model=statistics_svm, model.classifier=knn]
      naive_bayes: [model=statistics_svm, model.classifier=naive_bayes]
      decision_tree: [model=statistics_svm, model.classifier=decision_tree]
      random_forest: [model=statistics_svm, model.classifier=random_forest]
    published:
      svm: {accuracy: 0.7916}
      knn: {accuracy: 0.7325}
      naive_bayes: {accuracy: 0.7578}
      decision_tree: {accuracy: 0.7616}
      random_forest: {accuracy: 0.7825}
  classifiers:
    title: Classifiers on the eigenvalues' entropy (its Table V)
    models:
      svm: [model=les_svm, model.classifier=rbf_svm]
      knn: [model=les_svm, model.classifier=knn]
      naive_bayes: [model=les_svm, model.classifier=naive_bayes]
      decision_tree: [model=les_svm, model.classifier=decision_tree]
      random_forest: [model=les_svm, model.classifier=random_forest]
    published:
      svm: {accuracy: 0.9116}
      knn: {accuracy: 0.7833}
      naive_bayes: {accuracy: 0.7659}
      decision_tree: {accuracy: 0.8122}
      random_forest: {accuracy: 0.8594}
  test_functions:
    title: Test functions, with the SVM (its Table V)
    models:
      entropy: [model=les_svm, model.test_function=entropy]
      likelihood_ratio: [model=les_svm, model.test_function=likelihood_ratio]
      wasserstein: [model=les_svm, model.test_function=wasserstein]
      nagao: [model=les_svm, model.test_function=nagao]
    published:
      entropy: {accuracy: 0.9116}
      likelihood_ratio: {accuracy: 0.8834}
      wasserstein: {accuracy: 0.8886}
      nagao: {accuracy: 0.8627}
  block_lengths:
    title: Block lengths in samples (its Table VI)
    settings: [data.window=40]  # 5,000 samples at 125 Hz
    models:
      block: {settings: [model=les_svm], vary: {model.block_length: [200, 100, 500, 1000, 2000, 5000]}}
    published:
      block_200: {accuracy: 0.9116}
      block_100: {accuracy: 0.8771}
      block_500: {accuracy: 0.8896}
      block_1000: {accuracy: 0.8711}
      block_2000: {accuracy: 0.8532}
      block_5000: {accuracy: 0.7897}
