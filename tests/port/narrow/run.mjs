// Runs statements on the 32-bit MicroPython, with a folder as its file system.
// Arguments: micropython.mjs, the folder, and the statements.
// This build collects garbage only between statements, so each is followed by a collection.
import fs from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";

const [interpreter, folder, ...statements] = process.argv.slice(2);
const { loadMicroPython } = await import(pathToFileURL(interpreter));
const board = await loadMicroPython({ heapsize: 64 << 20 });

function copy(inside) {
  for (const entry of fs.readdirSync(path.join(folder, inside), { withFileTypes: true })) {
    const name = `${inside}/${entry.name}`;
    if (entry.isDirectory()) {
      board.FS.mkdir(name);
      copy(name);
    } else {
      board.FS.writeFile(name, fs.readFileSync(path.join(folder, name)));
    }
  }
}

copy("");
try {
  for (const statement of statements) {
    board.runPython(statement);
    board.runPython("import gc; gc.collect()");
  }
} catch (error) {
  console.log(error.message);
  process.exitCode = 1;
}
