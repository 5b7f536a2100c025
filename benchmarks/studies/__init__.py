"""Studies as labs run them: few people, pairs, confounders and batches."""
