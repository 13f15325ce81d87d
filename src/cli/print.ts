export function print(text: string): void {
  process.stdout.write(`${text}\n`)
}

/** Stored text must not move the cursor or start a line of its own. */
export const printable = (text: string): string =>
  text.replace(
    /\p{Cc}/gu,
    (char) => ({ '\n': '\\n', '\t': '\\t' })[char] ?? `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )

export function textTable(headings: readonly string[], rows: readonly (readonly string[])[]): string {
  const lines = [headings, ...rows].map((cells) => cells.map(printable))
  const widths = headings.map((_, index) =>
    lines.reduce((width, cells) => Math.max(width, widthOf(cells[index] ?? '')), 0),
  )
  const rule = widths.map((width) => '─'.repeat(width))
  const format = (cells: readonly string[]): string =>
    cells
      .map((cell, index) => cell + ' '.repeat((widths[index] ?? 0) - widthOf(cell)))
      .join('  ')
      .trimEnd()
  return lines.toSpliced(1, 0, rule).map(format).join('\n')
}

const widthOf = (text: string): number => [...text].length
