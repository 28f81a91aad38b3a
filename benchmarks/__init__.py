"""The programs behind the measured figures of the manual. README.md lists their commands."""
