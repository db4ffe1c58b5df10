# The A-Gate's fidelity to a template of each class.
model:
  features: agate_inputs
  classifier: agate_templates
