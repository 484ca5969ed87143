name: wetlands-nuclei
display_name: Nuclei
contributions:
  commands:
    - id: wetlands-nuclei.widget
      title: Segment nuclei
      python_name: wetlands_nuclei.widget:SegmentWidget
  widgets:
    - command: wetlands-nuclei.widget
      display_name: Segment nuclei
