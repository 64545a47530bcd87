"""From a model to a policy: choosing a method by its episodes."""
