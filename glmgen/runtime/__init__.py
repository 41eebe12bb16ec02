"""Text to callable: build, cache and load native code."""
