// `planckclaw usage`: what `!usage` says in the chat, whether or not the agent runs.

import { FLAG, parse, printable, printableJson } from "./lib/command.ts";
import { folders, loadEnv } from "./lib/settings.ts";

const USAGE = `Usage: planckclaw usage [--json]

Shows the tokens used today, this week and this month, by model and by purpose, with an estimate of their price.`;

export async function main(args: string[]): Promise<number> {
  const { values } = parse(args, USAGE, { json: FLAG });
  const env = loadEnv();
  // The claw reads the cap and the time zone from the environment, as it is loaded.
  Object.assign(process.env, env);
  const { describeReport, report } = await import("../claws/usage.ts");
  const usage = await report(folders(env).memoryDir);
  console.log(values.json ? printableJson(usage) : printable(describeReport(usage)));
  return 0;
}
