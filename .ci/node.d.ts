// The parts of Node that scripts may use. Its full type declarations are published only on npm.
declare module "node:*";
declare var process: { argv: string[]; env: Record<string, string | undefined> } | undefined;
