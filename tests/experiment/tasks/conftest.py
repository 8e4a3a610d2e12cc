from tests.tiny_tasks import data_dir, encoder, language_model, tiny_tasks  # noqa: F401
