/* global document, axe */
import axeCore from "axe-core";

const LOOKS = [
  { name: "narrow", colorScheme: "light", width: 360 },
  { name: "dark", colorScheme: "dark", width: 1280 },
  { name: "light", colorScheme: "light", width: 1280 },
];

async function findFaults() {
  const { violations } = await axe.run({ resultTypes: ["violations"], preload: false });
  const faults = violations
    .filter(({ impact }) => impact === "serious" || impact === "critical")
    .map(({ id, nodes }) => `${id} at ${nodes.map((node) => node.target).join(", ")}`);
  for (const { ariaLabel, scrollWidth, clientWidth } of document.querySelectorAll("html, .scroll")) {
    if (scrollWidth > clientWidth) faults.push(`${ariaLabel ?? "the page"} is ${scrollWidth - clientWidth} px too wide`);
  }
  return faults;
}

/** What is wrong with the page in each look. With `stem`, saves a screenshot of each. */
export async function inspect(page, stem) {
  // Evaluated, since the content security policy would refuse a script element.
  await page.evaluate(axeCore.source);
  const faults = [];
  for (const { name, colorScheme, width } of LOOKS) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 600 });
    faults.push(...(await page.evaluate(findFaults)).map((fault) => `${name}: ${fault}`));
    if (stem) await page.screenshot({ path: `${stem}-${name}.png`, fullPage: true, caret: "initial" });
  }
  return faults;
}
