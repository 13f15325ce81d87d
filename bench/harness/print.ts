/** Three digits are more than the measurements can vouch for. */
export const figure = (value: number) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 })

export const times = (ratio: number) => `${ratio < 10 ? ratio.toFixed(ratio < 2 ? 2 : 1) : figure(Math.round(ratio))}×`

export function printTable(title: string, head: readonly string[], rows: readonly (readonly string[])[]): void {
  const line = (cells: readonly string[]) => `| ${cells.join(' | ')} |`
  console.log([`\n${title}\n`, line(head), `|${'---|'.repeat(head.length)}`, ...rows.map(line)].join('\n'))
}
