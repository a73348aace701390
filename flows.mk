.PHONY: campaigns serve ui use rollback

campaigns serve ui: $(READY)
	@$(BIN)/python -m flows $@

# `make use VERSION=3` chooses the champion by hand. `make rollback` goes back to the one before it.
use rollback: $(READY)
	@$(BIN)/python -m flows $@ $(if $(filter command line,$(origin VERSION)),"$$VERSION")
