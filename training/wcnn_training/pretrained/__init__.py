"""Reading the networks that others trained: from the Hugging Face Hub, and from files."""
