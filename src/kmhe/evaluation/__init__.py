"""How good a model is, as numbers and as text. Pages and plots are in `kmhe.report`.

trials                            Monte Carlo trials, for the pipeline and the campaigns
comparison, truth, table_scores   `kmhe evaluate`: a model on a table
inspection, diagnostics           `kmhe inspect MODEL`
table_survey, survey/             `kmhe inspect TABLE`
verdicts                          when a state counts as poorly estimated
"""
