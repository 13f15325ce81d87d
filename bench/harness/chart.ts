/** Draws the ratios as bars on a logarithmic scale. They start at 1×, so a loss points left. */
import type { Comparison } from './contract.ts'
import { times } from './print.ts'

const [width, plotLeft, plotRight, top] = [820, 380, 750, 56]
const [barHeight, rowHeight, workGap] = [11, 16, 9]
const colours = { ahead: '#2b7a9b', behind: '#c8553d', text: '#24292f', faint: '#6a737d', grid: '#dde1e6' }
const ticks = [0.25, 0.5, 1, 2, 4, 10, 30, 100, 300, 1000]

const text = (x: number, y: number, words: string, anchor = 'start', fill = colours.text) =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}" fill="${fill}">${words.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`

export function chartOf(comparisons: readonly Comparison[]): string {
  const ratios = comparisons.map(({ ratio }) => ratio)
  const [least, greatest] = [Math.min(0.45, ...ratios), Math.max(4, ...ratios)]
  const xOf = (ratio: number) =>
    Math.round(plotLeft + (Math.log(ratio / least) / Math.log(greatest / least)) * (plotRight - plotLeft))

  let y = top
  const rows = comparisons.flatMap(({ work, peer, ratio, atLeast }, index) => {
    const opens = work !== comparisons[index - 1]?.work
    y += rowHeight + (opens && index > 0 ? workGap : 0)
    const [left, right] = [xOf(Math.min(ratio, 1)), xOf(Math.max(ratio, 1))]
    const fill = ratio < 1 ? colours.behind : colours.ahead
    return [
      ...(opens ? [text(12, y, work)] : []),
      text(plotLeft - 12, y, peer, 'end', colours.faint),
      `<rect x="${left}" y="${y - barHeight + 1}" width="${Math.max(1, right - left)}" height="${barHeight}" fill="${fill}"/>`,
      text(right + 5, y, `${atLeast ? 'over ' : ''}${times(ratio)}`),
    ]
  })
  const grid = ticks
    .filter((tick) => tick >= least && tick <= greatest)
    .flatMap((tick) => [
      `<path d="M${xOf(tick)} ${top}V${y + 8}" stroke="${tick === 1 ? colours.text : colours.grid}"/>`,
      text(xOf(tick), top - 6, `${tick}×`, 'middle', colours.faint),
    ])
  const title = "Entente's speed as a multiple of each peer's"
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${y + 20}" width="${width}" font-family="sans-serif" font-size="12">`,
    `<title>${title}</title>`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<g font-size="15" font-weight="bold">${text(12, 24, title)}</g>`,
    ...grid,
    ...rows,
    '</svg>\n',
  ].join('\n')
}
