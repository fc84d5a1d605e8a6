"""A Hugging Face hub made of folders, which records what is downloaded from it."""

import shutil

import huggingface_hub
from huggingface_hub.errors import LocalEntryNotFoundError

COMMIT = "0" * 40


class MockHub:
    """It fills a cache of the real layout, which the real library reads after `go_offline`."""

    def __init__(self, folder, monkeypatch):
        self.cache, self._published = folder / "cache", folder / "published"
        self.downloads, self._monkeypatch = [], monkeypatch
        self._real = {
            x: getattr(huggingface_hub, x) for x in ("hf_hub_download", "list_repo_files")
        }
        monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(self.cache))
        for name in self._real:
            monkeypatch.setattr(huggingface_hub, name, getattr(self, name))

    def publish(self, name, folder):
        return shutil.copytree(folder, self._published / name)

    def go_offline(self):
        for name, function in self._real.items():
            self._monkeypatch.setattr(huggingface_hub, name, function)

    def list_repo_files(self, name, revision):
        assert revision == COMMIT
        root = self._published / name
        return [x.relative_to(root).as_posix() for x in root.rglob("*") if x.is_file()]

    def hf_hub_download(self, name, file, revision):
        if not (self._published / name / file).exists():
            raise LocalEntryNotFoundError(name)
        root = self.cache / f"models--{name.replace('/', '--')}"
        path = root / "snapshots" / COMMIT / file
        if not path.exists():
            blob = root / "blobs" / str(len(self.downloads))
            for folder in (path.parent, blob.parent, root / "refs"):
                folder.mkdir(parents=True, exist_ok=True)
            (root / "refs" / "main").write_text(COMMIT)
            path.symlink_to(shutil.copyfile(self._published / name / file, blob))
            self.downloads.append(file)
        return str(path)
