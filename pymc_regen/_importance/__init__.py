"""From sampled runs to other targets, by weighing the draws as they are."""
