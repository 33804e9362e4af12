# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE. An epoch is an iteration.
max_epochs: 20
accelerator: auto
devices: 1
logger: false  # csv, tensorboard, or true for both. They write in the run folder's logs/.
enable_checkpointing: false
enable_progress_bar: false
enable_model_summary: false
