# For each table:
#   table:   its file or folder
#   sheets:  sample sheets that rules may read (optional)
#   options: any keywords of Client.submit (optional)
#   attempt: raise it to run a job again after it failed or was cancelled (optional)
tables:
  airway:
    table: ../airway/counts.csv
    sheets: [../airway/samples.csv]
    options:
      solver: {seed: 1}
