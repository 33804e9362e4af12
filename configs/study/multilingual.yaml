name: multilingual
