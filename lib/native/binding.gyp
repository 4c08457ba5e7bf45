{
  "targets": [
    {
      "target_name": "gcm",
      "sources": ["gcm.c"],
      "defines": ["NAPI_VERSION=8"],
      "cflags": ["-Wall", "-Wextra"],
      # A symbol that this Node lacks must fail at load, where there is a fallback, and not in a call.
      "conditions": [["OS=='linux'", {"ldflags": ["-Wl,-z,now"]}]]
    }
  ]
}
