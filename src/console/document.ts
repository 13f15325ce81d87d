/** The console's page, as one document that needs nothing from elsewhere. It holds no data. */
import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'

export interface ConsoleDocument {
  readonly html: string
  /** It lets only this script and this style run, and forbids turning text into markup. */
  readonly policy: string
}

export async function loadDocument(): Promise<ConsoleDocument> {
  const [script, style] = await Promise.all([bundled('main.js'), bundled('styles/main.css')])
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Entente</title>
<link rel="icon" href="data:,">
<style>${style}</style>
<script type="module">${script}</script>
</html>`
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(script)}`,
    `style-src ${hashOf(style)}`,
    "connect-src 'self'",
    'img-src data:',
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ]
  return { html, policy: policy.join('; ') }
}

const hashOf = (text: string): string => `'sha256-${createHash('sha256').update(text).digest('base64')}'`

/** `npm run build` bundles the page's script and its styles. */
const bundled = (name: string): Promise<string> => readFile(new URL(`page/${name}`, import.meta.url), 'utf8')
