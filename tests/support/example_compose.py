"""The walking example's Compose file. To rewrite it: python tests/support/example_compose.py"""

from pathlib import Path

from cobeam.deploy.compose import compose_file, example_deployment

CHECKOUT = Path(__file__).parents[2]
WALKING = CHECKOUT / "examples" / "walking"


def example_files():
    walking = example_deployment(WALKING / "city.toml")
    return {WALKING / "docker-compose.yml": compose_file(walking, "../..")}


if __name__ == "__main__":
    for path, text in example_files().items():
        path.write_text(text, encoding="utf-8")
