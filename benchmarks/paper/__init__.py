"""The case study of Li and Yin, reproduced: `make paper`, `make paper-short` and `make paper-choices`."""
