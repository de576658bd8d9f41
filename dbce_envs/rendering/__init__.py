"""Text and pictures of a game in play. Nothing graphical is imported until a picture is asked for."""
