"""From a recording to trials: channels, units, filters, cutting, alignment and scaling."""
