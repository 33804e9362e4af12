name: recognition
