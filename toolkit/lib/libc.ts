// The few system calls that Bun has no API for: FIFOs, pipes and locks.

import { dlopen } from "bun:ffi";
import { closeSync, constants, existsSync, openSync, readSync } from "node:fs";
import { requirePlatform } from "./install.ts";

const O_ASYNC = 0o20000;
const O_CLOEXEC = 0o2000000;
const F_SETFL = 4;
const F_SETOWN = 8;
const F_SETSIG = 10;
const F_SETPIPE_SZ = 1031;
const LOCK_EX = 2;
const LOCK_NB = 4;
const SIGKILL = 9;
const PIPE_BYTES = 1024 * 1024;
const GLIBC_LOADER = "/lib64/ld-linux-x86-64.so.2";
const MUSL = "/lib/ld-musl-x86_64.so.1";

function loadLibc() {
  requirePlatform();
  return dlopen(existsSync(GLIBC_LOADER) ? "libc.so.6" : MUSL, {
    fcntl: { args: ["i32", "i32", "i32"], returns: "i32" },
    flock: { args: ["i32", "i32"], returns: "i32" },
    mkfifo: { args: ["ptr", "i32"], returns: "i32" },
    pipe2: { args: ["ptr", "i32"], returns: "i32" },
  }).symbols;
}

let loaded: ReturnType<typeof loadLibc> | undefined;

/** Loaded at first use, so that --help works on any system. */
function libc(): ReturnType<typeof loadLibc> {
  loaded ??= loadLibc();
  return loaded;
}

export function makeFifo(path: string): void {
  if (libc().mkfifo(Buffer.from(`${path}\0`), 0o600)) throw new Error(`Cannot make the FIFO ${path}.`);
}

/** Returns the read end and the write end. */
export function pipe(): [number, number] {
  const ends = new Int32Array(2);
  if (libc().pipe2(ends, O_CLOEXEC)) throw new Error("Cannot make a pipe.");
  return [...ends] as [number, number];
}

/** Opens a pipe at both ends, without blocking, and widens it so that a whole message fits. */
export function holdPipe(path: string): number {
  const fd = openSync(path, constants.O_RDWR | constants.O_NONBLOCK);
  libc().fcntl(fd, F_SETPIPE_SZ, PIPE_BYTES);
  return fd;
}

/** The same for a pipe with no name. Opening it through /proc gives one descriptor that is both ends. */
export function holdNewPipe(): number {
  const [readEnd, writeEnd] = pipe();
  const fd = holdPipe(`/proc/self/fd/${readEnd}`);
  closeSync(readEnd);
  closeSync(writeEnd);
  return fd;
}

/** Empties a held pipe, and returns what was in it. */
export function drain(fd: number): Buffer {
  const buffer = Buffer.allocUnsafeSlow(PIPE_BYTES);
  try {
    return buffer.subarray(0, readSync(fd, buffer));
  } catch {
    return Buffer.alloc(0); // EAGAIN: it was empty.
  }
}

/** Has the kernel kill a process group when a pipe's last writer goes, even by SIGKILL. */
export function killOnHangUp(readEnd: number, group: number): void {
  libc().fcntl(readEnd, F_SETOWN, -group);
  libc().fcntl(readEnd, F_SETSIG, SIGKILL);
  libc().fcntl(readEnd, F_SETFL, O_ASYNC);
}

/** Locks a folder until the returned descriptor is closed or this process ends. Undefined if it is taken. */
export function lock(dir: string): number | undefined {
  const fd = openSync(dir, "r");
  if (libc().flock(fd, LOCK_EX | LOCK_NB) === 0) return fd;
  closeSync(fd);
}
