"""Networks, losses and Lightning modules. The only importer of torch."""
